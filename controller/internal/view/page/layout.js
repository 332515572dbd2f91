// Places nodes so that their distances on the page follow their distances in hops (stress majorisation).
// It uses no chance, so a network looks the same each time.

// The work for one step grows with the square of the nodes, so a large network gets fewer steps.
const PAIR_BUDGET = 3e7;

function hopCounts(size, edges) {
  const peers = Array.from({length: size}, () => []);
  for (const [a, b] of edges) {
    peers[a].push(b);
    peers[b].push(a);
  }
  const hops = peers.map((_, start) => {
    const row = new Int16Array(size).fill(-1);
    row[start] = 0;
    const queue = [start];
    for (const node of queue) {
      for (const peer of peers[node]) {
        if (row[peer] < 0) {
          row[peer] = row[node] + 1;
          queue.push(peer);
        }
      }
    }
    return row;
  });
  const apart = 1 + Math.max(...hops.map(row => Math.max(...row)));
  return hops.map(row => row.map(count => count < 0 ? apart : count));
}

// A first guess from the distances to nodes that lie far apart keeps the result from folding over itself.
function firstGuess(hops) {
  const best = score => hops.reduce((top, _, node) => score(node) > score(top) ? node : top, 0);
  const west = best(node => hops[0][node]);
  const east = best(node => hops[west][node]);
  const north = best(node => Math.min(hops[west][node], hops[east][node]));
  const south = best(node => Math.min(hops[west][node], hops[east][node], hops[north][node]) + hops[north][node]);
  return hops.map((row, node) => ({
    x: (row[east] - row[west]) / 2 + Math.cos(node) / 10,
    y: (row[south] - row[north]) / 2 + Math.sin(node) / 10,
  }));
}

function relax(points, hops) {
  points.forEach((point, i) => {
    let x = 0, y = 0, weights = 0;
    points.forEach((other, j) => {
      if (i === j) return;
      const weight = hops[i][j] ** -2;
      const stretch = hops[i][j] / (Math.hypot(point.x - other.x, point.y - other.y) || 1);
      x += weight * (other.x + stretch * (point.x - other.x));
      y += weight * (other.y + stretch * (point.y - other.y));
      weights += weight;
    });
    if (weights > 0) points[i] = {x: x / weights, y: y / weights};
  });
}

// layout returns a point in the unit square for each of size nodes. An edge is a pair of indices.
export function layout(size, edges) {
  const hops = hopCounts(size, edges);
  const points = firstGuess(hops);
  for (let step = 0; step < Math.min(300, PAIR_BUDGET / size ** 2); step++) relax(points, hops);
  for (const axis of ["x", "y"]) {
    const values = points.map(point => point[axis]);
    const low = Math.min(...values), span = Math.max(...values) - low;
    for (const point of points) point[axis] = span < 0.5 ? 0.5 : (point[axis] - low) / span;
  }
  return points;
}
