import { valueInfo } from '../../builder/builder.js';
import type { Model } from '../../builder/model.js';
import { hasFormat1, upgradeFormat } from '../../ops/core/upgrade-format.js';
import { Kernels } from '../../ops/webgpu/index.js';
import { CutSession } from './cut-session.js';
import { extract } from './cut/extract.js';
import { cut, reportPortable } from './cut/index.js';
import type { NodeReport, Plan } from './cut/plan.js';
import { bytesOf, decodeWithData, loadDataFiles } from './files.js';
import { Gpu } from './gpu.js';
import { checkRunOptions, onCpu, stockOptions } from './options.js';
import { type Handler, inTurn, type Ort, type Session, type SessionOptions } from './ort.js';
import { Signature } from './signature.js';

export interface Report {
  /** What runs the standard nodes. */
  provider: 'webgpu' | 'wasm';
  /** The stock sessions that the model was cut into. */
  parts: number;
  /** Our nodes that run on our kernels. */
  kernels: NodeReport[];
  /** Our nodes that run as their portable bodies, each with the reason. */
  portable: NodeReport[];
}

type Engine = CutSession | Session;

export async function createHandler(
  ort: Ort,
  source: string | Uint8Array,
  given: SessionOptions,
): Promise<{ handler: Handler; report: Report }> {
  const checked = stockOptions(given);
  const [file, externalData] = await Promise.all([bytesOf(source), loadDataFiles(given.externalData)]);
  const model = decodeWithData(file, externalData);
  // Older versions of ORT confuse the bodies of format 1.
  const needsMending = hasFormat1(model);
  upgradeFormat(model);
  const bytes = (): Uint8Array => (needsMending ? model.encode() : file);
  const options = { ...checked, externalData };

  return inTurn(async () => {
    const gpu = await Gpu.join(ort, options);
    if (typeof gpu === 'string') {
      const handler = handlerOf(await ort.InferenceSession.create(bytes(), onCpu(options)));
      return { handler, report: { provider: 'wasm', parts: 1, kernels: [], portable: reportPortable(model, gpu) } };
    }
    try {
      gpu.checkAlive();
      const plan = await planFor(ort, model, options);
      const engine = plan.steps.length
        ? await CutSession.open(gpu, model, plan, options)
        : await ort.InferenceSession.create(bytes(), options);
      const report: Report = {
        provider: 'webgpu',
        parts: plan.steps.length ? plan.steps.filter(({ kind }) => kind === 'part').length : 1,
        kernels: plan.nodes.filter(({ reason }) => !reason),
        portable: plan.nodes.filter(({ reason }) => reason),
      };
      return { handler: handlerOf(engine, gpu), report };
    } catch (error) {
      await gpu.leave();
      throw error;
    }
  });
}

/** Where our own inference knows nothing of an operator, ORT is asked for the types that a cut needs. */
async function planFor(ort: Ort, model: Model, options: SessionOptions): Promise<Plan> {
  const plan = cut(model, Kernels.has);
  if (!plan.untyped) return plan;
  const { source, names } = plan.untyped;
  const { inputNames } = new Signature(source);
  const input = source.proto.graph.input.filter(({ name }) => inputNames.includes(name));
  const probe = extract(source, { input, output: names.map((name) => ({ name })) }).encode();
  // It fails on an operator that only the WebGPU provider has, and the first plan then stands.
  const session = await ort.InferenceSession.create(probe, {
    ...onCpu(options),
    graphOptimizationLevel: 'disabled',
  }).catch(() => undefined);
  if (!session) return plan;
  const found = session.outputMetadata.flatMap((value) => (value.isTensor ? [valueInfo(value.name, value.type)] : []));
  await session.release();
  source.proto.graph.valueInfo = [...source.proto.graph.valueInfo, ...found];
  return cut(source, Kernels.has);
}

function handlerOf(engine: Engine, gpu?: Gpu): Handler {
  const { inputNames, outputNames, inputMetadata, outputMetadata } = engine;
  // Dropped on release, as it holds the model's bytes.
  let live: Engine | undefined = engine;
  return {
    inputNames,
    outputNames,
    inputMetadata,
    outputMetadata,
    startProfiling() {},
    endProfiling: () => void inTurn(async () => live?.endProfiling()),
    run: (feeds, fetches, options) =>
      inTurn(async () => {
        if (!live) throw new Error('The session has been released.');
        checkRunOptions(options);
        gpu?.checkAlive();
        return live.run(feeds, fetches, options).catch((error) => {
          gpu?.checkAlive(error);
          throw error;
        });
      }),
    dispose: () =>
      inTurn(async () => {
        const released = live;
        live = undefined;
        if (released) await released.release().finally(() => gpu?.leave());
      }),
  };
}
