"""The verbs: filtering in one go, in batches and online, smoothing and forecasting."""
