"""The engine for points: any kernel, with each site conditioned on its nearest earlier ones (Vecchia, 1988)."""
