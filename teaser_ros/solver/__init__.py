"""From matches to poses: the stages of the paper's Algorithm 1, and rival hypotheses."""
