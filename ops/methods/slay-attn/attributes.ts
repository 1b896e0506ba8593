import { float, int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, layoutAttributes } from '../../core/definition.js';
import { seedAttribute } from '../../shared/random.js';

const isSmall = (x: number): boolean => x >= 1e-30 && x <= 1;

export const attributes = {
  nodes: int(3, [1, 16], 'Nodes of the quadrature'),
  features: int(16, [1, 256], 'Exponential features for each node'),
  anchors: int(8, [0, 256], 'Polynomial features; 0 means the exact ones, of which there are channels²'),
  epsilon: float(1e-3, '1e-30 to 1', isSmall, 'Keeps the kernel finite for parallel vectors'),
  delta: float(1e-6, '1e-30 to 1', isSmall, 'Added to the denominator'),
  ...seedAttribute,
  causal: bandAttributes.causal,
  ...layoutAttributes,
};

export type Values = ValuesOf<typeof attributes>;

/** A shorter query or key is divided by this instead of its length. */
export const leastLength = 1e-12;
