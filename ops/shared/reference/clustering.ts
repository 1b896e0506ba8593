import { count, dot, minus, type Row, sum, weightedMean } from './attention.js';

/** A squared length. */
export type Metric = (difference: Row) => number;

export const euclidean: Metric = (difference) => dot(difference, difference);

/** The summed squares of the products with these rows. */
export function metricOf(rows: readonly Row[], channels: number): Metric {
  const moment = count(channels).map((a) => count(channels).map((b) => sum(rows.map((row) => row[a] * row[b]))));
  return (difference) => sum(moment.map((line, a) => difference[a] * dot(line, difference)));
}

/** At most 512 of the items, evenly spaced. */
export function thinned<T>(items: readonly T[]): T[] {
  return items.filter((_, rank) => rank % Math.ceil(items.length / 512) === 0);
}

export function nearest(point: Row, centres: readonly Row[], metric: Metric): number {
  const distances = centres.map((centre) => metric(minus(point, centre)));
  return distances.indexOf(Math.min(...distances));
}

export interface Cluster {
  centre: Row;
  members: number[];
}

export function kMeans(points: readonly Row[], size: number, iterations: number, metric: Metric): Cluster[] {
  const seed = (g: number): Row => points[Math.floor(((2 * g + 1) * points.length) / (2 * size))];
  let clusters: Cluster[] = count(size).map((g) => ({ centre: seed(g), members: [] }));
  for (let round = 0; round < iterations; round++) {
    const centres = clusters.map(({ centre }) => centre);
    const labels = points.map((point) => nearest(point, centres, metric));
    clusters = centres.map((centre, g) => {
      const members = count(points.length).filter((j) => labels[j] === g);
      return { centre: members.length ? weightedMean(members.map((j) => points[j])) : centre, members };
    });
  }
  return clusters;
}
