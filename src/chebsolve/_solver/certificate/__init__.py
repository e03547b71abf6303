"""The certificate, which judges any offer from the caller's own data and trusts no method."""
