"""What the four Krylov methods share."""
