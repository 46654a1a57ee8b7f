"""From a model to draws: its checks, fitted coordinates, NUTS, guides and diagnostics."""
