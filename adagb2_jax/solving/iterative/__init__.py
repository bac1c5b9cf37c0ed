"""The searches that form no matrix: Newton-CG for many variables, or an optimizer of the user's."""
