"""A surrogate in the forms that other libraries take: python-control and CasADi."""
