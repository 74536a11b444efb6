"""From a log density to its mode, a Laplace approximation and NUTS draws. It knows no astronomy."""
