"""What a round of the fit minimises, with its priors, and how it does so."""
