"""From a study to its solution: the loop's arrays, the stages of a fit, and its knots."""
