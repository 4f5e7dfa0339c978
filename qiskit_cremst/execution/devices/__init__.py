"""One face for backends and samplers: IBM's service, Aer and other providers."""
