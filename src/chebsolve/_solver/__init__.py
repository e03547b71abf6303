"""The solver: methods that offer points and multipliers, and the certificate that judges them."""
