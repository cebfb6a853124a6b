"""The sequence of linear systems Sⁿ Wⁿ = bⁿ, and the coordinates that they are solved in."""
