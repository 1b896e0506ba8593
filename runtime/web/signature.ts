import { givenNames } from '../../builder/graph/graph.js';
import type { Model } from '../../builder/model.js';
import { typeOfCode } from '../../builder/onnx/element-type.js';
import { toNumber, type ValueInfoProto } from '../../builder/onnx/proto.js';
import type { Metadata, Tensor } from './ort.js';

/** A model's inputs and outputs, as it declares them. */
export class Signature {
  readonly inputMetadata: Metadata[];
  readonly outputMetadata: Metadata[];
  readonly inputNames: string[];
  readonly outputNames: string[];

  constructor({ proto: { graph } }: Model, overrides: Readonly<Record<string, number>> = {}) {
    const describe = ({ name, type }: ValueInfoProto): Metadata => {
      const element = typeOfCode(type?.tensorType?.elemType) as Tensor['type'] | undefined;
      const shape = (type?.tensorType?.shape?.dim ?? []).map((dim) => {
        if (dim.dimParam) return Object.hasOwn(overrides, dim.dimParam) ? overrides[dim.dimParam] : dim.dimParam;
        return Object.hasOwn(dim, 'dimValue') && toNumber(dim.dimValue) >= 0 ? toNumber(dim.dimValue) : '';
      });
      return element ? { name, isTensor: true, type: element, shape } : { name, isTensor: false };
    };
    const stored = new Set(givenNames({ ...graph, input: [] }));
    this.inputMetadata = graph.input.filter(({ name }) => !stored.has(name)).map(describe);
    this.outputMetadata = graph.output.map(describe);
    this.inputNames = this.inputMetadata.map(({ name }) => name);
    this.outputNames = this.outputMetadata.map(({ name }) => name);
  }

  /** ORT does not see the feeds that go straight to a kernel. */
  protected checkFeeds(feeds: Record<string, Tensor>): void {
    for (const [name, { type, dims, location }] of Object.entries(feeds)) {
      const declared = this.inputMetadata[this.inputNames.indexOf(name)];
      if (!declared) throw new Error(`invalid input '${name}'`);
      if (location !== 'cpu' && location !== 'gpu-buffer') {
        throw new Error(`input '${name}' ${location === 'none' ? 'is disposed' : 'is no tensor on the CPU or GPU'}`);
      }
      if (!declared.isTensor) continue;
      const { shape } = declared;
      const fits =
        shape.length === dims.length && shape.every((size, at) => size === dims[at] || typeof size === 'string');
      if (type !== declared.type || (shape.length && !fits)) {
        const expected = shape.map((size) => (size === '' ? '?' : size)).join(', ');
        throw new Error(`input '${name}' must be ${declared.type} [${expected}], not ${type} [${dims.join(', ')}]`);
      }
    }
  }
}
