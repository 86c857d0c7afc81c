"""A primal-dual interior-point method for log_dets under linear limits. Its steps are dear, but always few."""
