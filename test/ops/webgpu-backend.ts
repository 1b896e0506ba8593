// The WebGPU kernels on Dawn in Node, without ORT.
import { existsSync } from 'node:fs';
import { decodeTensor, encodeTensor } from '../../builder/onnx/tensor.js';
import { typeCode } from '../../builder/onnx/element-type.js';
import { resolveAttributes } from '../../ops/core/attributes.js';
import { isOurs, statedSettings } from '../../ops/core/format.js';
import { kernelOperators } from '../../ops/kernels.js';
import { Kernels } from '../../ops/webgpu/index.js';

const swiftShader = '/usr/lib/chromium/vk_swiftshader_icd.json';

// Dawn crashes if its instance is collected while a device lives.
let dawn;

/** An adapter, or why there is none. VK_ICD_FILENAMES picks the Vulkan driver; the default is Chromium's software one. */
export async function requestAdapter() {
  if (existsSync(swiftShader)) process.env.VK_ICD_FILENAMES ??= swiftShader;
  try {
    const { create, globals } = await import('webgpu');
    Object.assign(globalThis, globals);
    // SwiftShader spends most of its compile time on zeroing workgroup memory, which no kernel relies on.
    dawn ??= create(['enable-dawn-features=disable_workgroup_init']);
  } catch (error) {
    return `Dawn does not load: ${error.message}`;
  }
  return (await dawn.requestAdapter()) ?? 'there is no WebGPU adapter';
}

export class DawnBackend {
  constructor(device, features) {
    this.device = device;
    this.kernels = new Kernels(device, features);
  }

  /** Runs a model of one node. */
  run(model, feeds) {
    const node = model.proto.graph.node.find(isOurs);
    return this.call(node.opType, feeds, statedSettings(node), node.output);
  }

  /** Gives the outputs by name. A validation error is a failure. */
  async call(op, feeds, settings = {}, names = ['O']) {
    const { device, kernels } = this;
    const operator = kernelOperators.find(({ name }) => name === op);
    const upload = ([name, x]) => [name, kernels.upload(x.type, x.dims, encodeTensor(x).rawData)];
    const inputs = Object.fromEntries(Object.entries(feeds).map(upload));
    let outputs = [];
    try {
      device.pushErrorScope('validation');
      let scope;
      try {
        outputs = kernels.run(op, inputs, resolveAttributes(op, operator.attributes, settings));
      } finally {
        scope = device.popErrorScope();
      }
      const error = await scope;
      if (error) throw new Error(error.message);
      return Object.fromEntries(await Promise.all(outputs.map(async (x, i) => [names[i], await this.download(x)])));
    } finally {
      for (const tensor of [...Object.values(inputs), ...outputs]) kernels.release(tensor);
    }
  }

  async download({ buffer, type, dims }) {
    const { device } = this;
    const staging = device.createBuffer({
      size: buffer.size,
      usage: GPUBufferUsage.MAP_READ | GPUBufferUsage.COPY_DST,
    });
    const encoder = device.createCommandEncoder();
    encoder.copyBufferToBuffer(buffer, 0, staging, 0, buffer.size);
    device.queue.submit([encoder.finish()]);
    await staging.mapAsync(GPUMapMode.READ);
    const bytes = dims.reduce((a, b) => a * b, { float16: 2, float32: 4, int64: 8 }[type]);
    const rawData = new Uint8Array(staging.getMappedRange().slice(0, bytes));
    staging.destroy();
    return decodeTensor({ dataType: typeCode(type), dims: [...dims], rawData });
  }
}
