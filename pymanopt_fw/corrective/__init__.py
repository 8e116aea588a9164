"""Steps that are tried before the Frank-Wolfe step, which remains their safeguard."""
