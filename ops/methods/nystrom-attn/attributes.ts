import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { paddingAttributes, sharedAttributes } from '../../core/definition.js';
import { windowAttributes } from '../../shared/near-field.js';

export const attributes = {
  landmarks: int(32, [1, 1024], 'Tokens that stand for all the keys'),
  mode: choice(['clusters', 'segments', 'windows'], "Landmarks by k-means, or the paper's means in 1-D or 2-D"),
  iterations: int(6, [1, 24], 'For `segments` and `windows`, steps toward the pseudoinverse'),
  grid_width: int(0, [0], 'For `windows`, tokens in a row of the image; 0 means that it is square'),
  ...windowAttributes,
  ...paddingAttributes,
  ...sharedAttributes,
};

export type Values = ValuesOf<typeof attributes>;

export const rounds = 3;
export const probesPerLandmark = 8;
export const [leastRidge, ridgeForNoise] = [1e-3, 16];
export const leastDenominator = 0.5;

/** Tokens in rows of `width` (0 for a square), cut into `down` × `across` windows. Segments are those of one column. */
export function gridOf({ mode, landmarks, grid_width }: Values): { width: number; down: number; across: number } {
  if (mode === 'segments') return { width: 1, down: landmarks, across: 1 };
  let down = Math.floor(Math.sqrt(landmarks));
  while (landmarks % down) down--;
  return { width: grid_width, down, across: landmarks / down };
}
