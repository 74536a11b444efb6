"""The field: Gaussian mixtures fitted by EM, sized by BIC, then held fixed while the cluster is fitted."""
