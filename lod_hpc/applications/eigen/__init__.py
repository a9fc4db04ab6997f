"""The lowest eigenpairs of −div(A∇u) = λρu."""
