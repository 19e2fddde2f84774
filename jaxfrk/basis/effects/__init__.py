"""The further blocks of a basis: smooths, random intercepts, varying coefficients and a field for each period."""
