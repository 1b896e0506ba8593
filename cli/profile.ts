// What `attnpack ops` and the docs list for each operator.
import type { Operator } from '../ops/core/definition.js';
import { kernelOperators } from '../ops/kernels.js';
import { measuredErrors } from './measured-errors.js';

export interface Profile {
  causal: Operator['causal'];
  needsTraining: boolean;
  suits?: string;
  cost: string;
  /** Whether it has kernels, or is a function over those of others and standard nodes. */
  ownKernels: boolean;
  backends: string[];
  /** For a drop-in: by pretrained model, the relative error of attention under the default attributes. */
  errors?: Record<string, number>;
}

export function profileOf(operator: Operator): Profile {
  const { name, needsTraining, suits, causal, cost } = operator;
  return {
    causal,
    needsTraining: !!needsTraining,
    suits,
    cost,
    ownKernels: kernelOperators.includes(operator),
    backends: ['CPU', 'WebGPU', 'CUDA'],
    errors: measuredErrors[name],
  };
}

export const measuredModels = [...new Set(Object.values(measuredErrors).flatMap(Object.keys))];

/** The profile in words, by column. */
export function profileCells(operator: Operator): Record<string, string> {
  const { causal, needsTraining, suits, cost, backends, errors } = profileOf(operator);
  const figures = errors && measuredModels.map((model) => errors[model]?.toFixed(2) ?? '-').join(' / ');
  return {
    Causal: causal,
    Training: needsTraining ? 'needed' : suits ? 'none, if it suits' : 'none',
    Cost: cost,
    Backends: backends.join(', '),
    Error: operator.exact ? 'exact' : (figures ?? ''),
  };
}
