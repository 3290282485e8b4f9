"""Before anything is solved: the facts about a recording, and every choice that follows from them."""
