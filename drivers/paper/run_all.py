"""Run all experiments of the paper, going on from what is stored, and draw their figures."""

import coefficients
import convergence_on_channels
import convergence_on_noise
import error_against_time
import ideal_basis_functions
import l2_convergence
import localisation_error
import zero_order_bubbles
from sweep.command import main

DRIVERS = (
    zero_order_bubbles,
    coefficients,
    convergence_on_noise,
    localisation_error,
    ideal_basis_functions,
    convergence_on_channels,
    l2_convergence,
    error_against_time,
)

if __name__ == "__main__":
    main(__doc__, *(driver.EXPERIMENT for driver in DRIVERS))
