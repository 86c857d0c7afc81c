"""An interior-point method for the engine's own problems: nested log_dets that share their users' covariances.

It has the scaling of `_conic`, but forms one Hessian for all the log_dets, where that would take a cone for each.
"""
