"""The Wilson operator: determinants by joins, the solver and fermionic observables."""
