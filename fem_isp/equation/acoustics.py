"""What Westervelt's term and the loss do to a wave."""

#: The equation ceases to be a wave's as 1 − 2βu nears zero. Below this value sound is over three times as
#: fast as at rest: no solver goes there, and the contraction's iterates are held to it.
LEAST_INERTIA = 0.1
