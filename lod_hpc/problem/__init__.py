"""What is asked: the domain, the coefficient, sources, boundary values and wells."""
