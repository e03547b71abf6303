"""The certificate, which checks a candidate against the caller's own data.

It trusts neither a method's point nor its multipliers. It does rely on the distance bound and the
rank that preconditioning has found.

Start with `proof.py`, which measures a point and computes the bound that its multipliers prove.
`dual_residual.py` accounts for their dual residual, with the precise sums of `accurate.py`, and
`decision.py` turns the outcome into a status. docs/certificate.md derives every inequality, and
says which steps are only estimates.
"""
