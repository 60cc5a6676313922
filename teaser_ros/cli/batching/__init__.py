"""The parts of `teaser batch`: the list of pairs, the work on one, where it runs, and what is kept."""
