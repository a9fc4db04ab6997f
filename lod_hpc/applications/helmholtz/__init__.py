"""Time-harmonic waves: −div(A∇u) − ω²ρu = f."""
