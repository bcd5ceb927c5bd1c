"""From identified equations to a surrogate: its region, band, ψ, uncertainties and caveats."""
