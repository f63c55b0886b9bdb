def gradient(x, others, xi, cost):
    return cost + x * x + 2 * x + sum(others.values()) - xi.mean()
