import * as ort from 'onnxruntime-web/webgpu';
import type { Model } from '../../../index.js';
import { register } from '../../../runtime/web/index.js';

await register(ort);
ort.env.logLevel = 'error';

export interface Adapter {
  name: string;
  /** Whether it computes on the CPU, so that its times say nothing of a GPU's. */
  software: boolean;
  features: string[];
}

export function describeAdapter(info: GPUAdapterInfo, features: GPUSupportedFeatures): Adapter {
  const name = [info.vendor, info.architecture, info.description].filter(Boolean).join(' ') || 'unnamed';
  const software = info.isFallbackAdapter || /swiftshader|llvmpipe|lavapipe|warp|basic render/i.test(name);
  return { name, software, features: [...features].sort() };
}

const found = await navigator.gpu?.requestAdapter({ powerPreference: 'high-performance' });
export const adapter = found ? describeAdapter(found.info, found.features) : undefined;

/** Both sides check as little, so that neither is timed with more overhead. */
export const stockProvider = adapter ? { name: 'webgpu', validationMode: 'wgpuOnly' } : 'wasm';

/** Opens a session for each model, and releases them all afterwards. */
export async function withSessions<T>(
  models: readonly [Model, ort.InferenceSession.ExecutionProviderConfig][],
  options: ort.InferenceSession.SessionOptions,
  use: (sessions: ort.InferenceSession[]) => Promise<T>,
): Promise<T> {
  const sessions: ort.InferenceSession[] = [];
  try {
    for (const [model, provider] of models) {
      const own = { ...options, logSeverityLevel: 3 as const, executionProviders: [provider] };
      sessions.push(await ort.InferenceSession.create(model.encode(), own));
    }
    return await use(sessions);
  } finally {
    for (const session of sessions) await session.release();
  }
}
