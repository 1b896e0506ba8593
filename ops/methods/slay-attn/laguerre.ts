function laguerre(degree: number, t: number): number {
  let [before, value] = [0, 1];
  for (let n = 0; n < degree; n++) [before, value] = [value, ((2 * n + 1 - t) * value - n * before) / (n + 1)];
  return value;
}

/** By bisection: the roots of one degree lie between those of the next, and all are below four times the degree. */
function roots(degree: number): number[] {
  if (!degree) return [];
  const bounds = [0, ...roots(degree - 1), 4 * degree];
  return bounds.slice(1).map((high, at) => {
    let low = bounds[at];
    for (let step = 0; step < 60; step++) {
      const middle = (low + high) / 2;
      if (laguerre(degree, middle) * laguerre(degree, bounds[at]) > 0) low = middle;
      else high = middle;
    }
    return low;
  });
}

/** The Gauss-Laguerre rule: Σ weight · f(point) ≈ ∫ e⁻ᵗ f(t) dt over t > 0. */
export const gaussLaguerre = (count: number): { point: number; weight: number }[] =>
  roots(count).map((point) => ({ point, weight: point / ((count + 1) * laguerre(count + 1, point)) ** 2 }));
