import type { Model } from '../../builder/model.js';
import { type ElementType, typeOfCode } from '../../builder/onnx/element-type.js';
import { toNumber } from '../../builder/onnx/proto.js';
import { InputError } from '../../common/errors.js';
import { type ArrayOfNumbers, isNumeric, type NumericType } from '../../formats/arrays.js';

/** An input that must be fed. A size is a number, a name or unknown, and without `dims` so is the rank. */
export interface InputSpec {
  name: string;
  type: NumericType | 'string';
  dims?: (number | string | undefined)[];
}

/** An array as a file gave it. */
export interface Found {
  type?: ElementType;
  dims: readonly number[];
  data: ArrayLike<unknown>;
}

/** The arrays of one sample by name. Only those that the model takes are ever read. */
export type FoundArrays = Map<string, () => Found>;

/** An array as ORT takes it: float16 comes as its bits. */
export interface Feed {
  type: NumericType | 'string';
  dims: readonly number[];
  data: ArrayOfNumbers | string[];
}

export interface Sample {
  /** Its file, or a description of a generated one. */
  name: string;
  feeds: Record<string, Feed>;
}

/** Takes a remark that the user should see. */
export type Notify = (note: string) => void;

/** @internal */
export function modelInputs({ proto: { graph } }: Model): InputSpec[] {
  const weights = [...graph.initializer, ...(graph.sparseInitializer ?? []).map((tensor) => tensor.values)];
  const defaults = new Set(weights.map((tensor) => tensor?.name));
  return graph.input
    .filter(({ name }) => !defaults.has(name))
    .map(({ name, type: declared }) => {
      const type = typeOfCode(declared?.tensorType?.elemType);
      if (type !== 'string' && !isNumeric(type)) {
        throw new InputError(`input "${name}" is ${type ?? 'of a type'} that attnpack cannot feed`);
      }
      const dims = declared?.tensorType?.shape?.dim?.map((dim) => {
        const size = Object.hasOwn(dim, 'dimValue') ? toNumber(dim.dimValue) : -1;
        return size >= 0 ? size : dim.dimParam || undefined;
      });
      return { name, type, dims };
    });
}
