// On WebGPU, ORT's Softmax and ReduceMax fail on an empty tensor.
import type { Value } from '../../../builder/value.js';

export const hasRows = (x: Value): Value => x.dim(0).mul(x.dim(1)).mul(x.dim(2)).greater(0);

export const softmaxOfRows = (x: Value): Value =>
  x.builder.branch(
    hasRows(x),
    () => x.softmax(),
    () => x,
  );
