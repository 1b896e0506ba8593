import { dirname, resolve } from 'node:path';
import type * as OnnxRuntime from 'onnxruntime-node';
import type { Model } from '../builder/model.js';
import { InputError } from '../common/errors.js';
import { errorCode } from '../runtime/node/files.js';
import { register } from '../runtime/node/index.js';
import { providerName } from '../runtime/provider.js';
import type { Notify, Sample } from './samples/sample.js';

/** `portable` and `stock` are both plain ORT: the first for a model with our nodes, which runs their bodies. */
export type Backend = 'kernels' | 'portable' | 'stock';

export type Outputs = Record<string, Pick<OnnxRuntime.Tensor, 'type' | 'dims' | 'data'>>;

/** A loaded model, whose errors name the file and the sample. */
export interface Runner {
  run(sample: Sample): Promise<Outputs>;
  release(): Promise<void>;
}

export interface OpenOptions {
  threads?: number;
  /** A model made from the one at the path, whose external weights it shares. */
  instead?: Model;
}

/**
 * After a run, ORT's threads spin in wait for more work, and take the cores from the session that runs next. This
 * stops them when a run ends. They still spin between its nodes, as they do by default.
 */
export const stopSpinningAfterRun = { session: { force_spinning_stop: '1' } };

/** onnxruntime-node and the sessions opened on it. It is an optional dependency, so it is loaded only here. */
export class Runtime {
  readonly #sessions = new Set<OnnxRuntime.InferenceSession>();

  private constructor(private readonly ort: typeof OnnxRuntime) {}

  /** The sessions are released when `work` ends. */
  static async use<T>(work: (runtime: Runtime) => Promise<T>): Promise<T> {
    const runtime = new Runtime(await importOrt());
    try {
      return await work(runtime);
    } finally {
      for (const session of runtime.#sessions) await session.release();
    }
  }

  /** Whether the kernels can be used. If not, says why. */
  async loadKernels(notify: Notify): Promise<boolean> {
    try {
      await register(this.ort);
      return true;
    } catch (error) {
      notify(`The kernels did NOT run, only the slower portable bodies: ${firstLine(error)}`);
      return false;
    }
  }

  async requireKernels(): Promise<void> {
    await register(this.ort).catch((cause) => {
      throw new InputError(`this needs the kernels: ${firstLine(cause)}`, { cause });
    });
  }

  async open(path: string, backend: Backend, { threads, instead }: OpenOptions = {}): Promise<Runner> {
    const { InferenceSession, Tensor } = this.ort;
    const subject = backend === 'kernels' ? `${path}, with the kernels,` : path;
    const weights = instead && { model_external_initializers_file_folder_path: dirname(resolve(path)) };
    const session = await InferenceSession.create((instead?.encode() ?? path) as string, {
      executionProviders: [backend === 'kernels' ? providerName : 'cpu'],
      intraOpNumThreads: threads ?? 0,
      logSeverityLevel: 4,
      extra: { session: { ...stopSpinningAfterRun.session, ...weights } },
    }).catch((cause) => {
      throw new InputError(`${subject} does not load in ONNX Runtime: ${gist(cause)}`, { cause });
    });
    this.#sessions.add(session);
    return {
      release: async () => void (this.#sessions.delete(session) && (await session.release())),
      async run({ name, feeds }) {
        try {
          const tensors = Object.entries(feeds).map(([input, { type, data, dims }]) => [
            input,
            new Tensor(type, data, dims),
          ]);
          return await session.run(Object.fromEntries(tensors), { logSeverityLevel: 4 });
        } catch (cause) {
          throw new InputError(`${subject} does not run on ${name}: ${gist(cause)}`, { cause });
        }
      },
    };
  }
}

async function importOrt(): Promise<typeof OnnxRuntime> {
  try {
    const ort = await import('onnxruntime-node');
    ort.env.logLevel = 'fatal'; // Whatever matters also comes as an exception.
    return ort;
  } catch (cause) {
    const state = errorCode(cause) === 'ERR_MODULE_NOT_FOUND' ? 'is not installed' : `failed (${firstLine(cause)})`;
    throw new InputError(
      `running a model needs onnxruntime-node, which ${state}; run \`npm install onnxruntime-node\``,
      {
        cause,
      },
    );
  }
}

const firstLine = (error: unknown): string => (error as Error).message.split('\n')[0];

/** ORT's message on one line, without its preamble and the C++ locations and signatures. */
function gist(error: unknown): string {
  const text = (error as Error).message
    .replace(/^Load model from .*? failed: ?/s, '')
    .replace(/\S+\.(cc|h|cpp):\d+ (?:[^(\n]*\(.*?\)(?: const)?(?: \[with .*?\])? (?:.*? was false\. )?|\w+ )/g, '')
    .replace(/Non-zero status code returned while running (\S+) node\. Name:('.*?') Status Message:/g, '$1 node $2:')
    .replace(/\s+/g, ' ')
    .trim();
  return text.length > 300 ? `${text.slice(0, 300)}…` : text;
}
