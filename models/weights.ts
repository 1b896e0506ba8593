import { isFloat } from '../builder/onnx/element-type.js';
import type { Tensor } from '../builder/onnx/tensor.js';
import { InputError } from '../common/errors.js';
import { describeShape } from '../formats/arrays.js';
import { readNpz } from '../formats/npz.js';
import { readSafetensors } from '../formats/safetensors.js';
import { isZip } from '../formats/zip.js';
import { listNames } from '../measure/samples/convert.js';
import { about, concerning, isLfsPointer, readWholeFile } from '../runtime/node/files.js';

/** Gives the float32 weight of this name, which must have this shape. */
export type Weights = (name: string, dims: readonly number[]) => Tensor;

/** Reads a safetensors or `.npz` file. */
export async function loadWeights(path: string): Promise<Weights> {
  const arrays = await concerning(path, async () => {
    const bytes = await readWholeFile(path);
    if (isLfsPointer(bytes)) throw new InputError('this is a Git LFS pointer, not weights; run `git lfs pull`');
    return isZip(bytes) ? readNpz(bytes) : readSafetensors(bytes);
  });
  return (name, dims) => {
    try {
      const array = arrays.get(name)?.();
      if (!array) throw new InputError(`there is none; the file has ${listNames([...arrays.keys()])}`);
      if (!isFloat(array.type) || `${array.dims}` !== `${dims}`) {
        throw new InputError(
          `expected floats of shape ${describeShape(dims)}, found ${array.type} ${describeShape(array.dims)}`,
        );
      }
      return { type: 'float32', dims, data: Float32Array.from(array.data as Float32Array) };
    } catch (error) {
      throw about(`${path}: weight "${name}"`, error);
    }
  };
}
