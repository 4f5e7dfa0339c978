"""The linear method: unbiased duals, cluster by cluster."""
