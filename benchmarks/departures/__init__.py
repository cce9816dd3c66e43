"""How often `Trajectory.left_at` is right, on reduced runs inside and outside their training."""
