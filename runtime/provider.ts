// What makes attnpack an execution provider, in Node and in browsers alike.

export const providerName = 'attnpack';

export interface Provider {
  name: string;
}

/** A session's providers if they name attnpack, and else none. Refuses a list that would not be honoured. */
export function ourProviders(options: unknown, mayFollow: readonly string[]): Provider[] {
  const list = (options as { executionProviders?: unknown } | undefined)?.executionProviders;
  const providers: Provider[] = Array.isArray(list) ? list.map((item) => (item?.name ? item : { name: item })) : [];
  if (!providers.some(({ name }) => name === providerName)) return [];
  const [first, ...others] = providers;
  if (first.name !== providerName) {
    throw new Error(`Put '${providerName}' first in executionProviders: after '${first.name}' it is never used.`);
  }
  const stray = others.find(({ name }) => !mayFollow.includes(name));
  if (stray)
    throw new Error(`attnpack cannot be combined with '${stray.name}'. Only ${mayFollow.join(', ')} may follow it.`);
  return providers;
}

/** The same object for every copy of attnpack in this process or page. */
export function sharedByCopies<T>(name: string, create: () => T): T {
  const holder = globalThis as Record<symbol, T | undefined>;
  return (holder[Symbol.for(`attnpack.${name}`)] ??= create());
}

interface Factory {
  create(...args: never[]): Promise<unknown>;
}

interface Registry<Backend> {
  InferenceSession: Factory;
  registerBackend(name: string, backend: Backend, priority: number): void;
}

/**
 * A negative priority keeps the backend away from sessions that do not name it. ORT refuses a second backend of one
 * name and priority, and attnpack 0.1.0, which may be in the same process, takes −1.
 */
const priority = -0.5;

/** Adds the provider, unless this or another copy of attnpack has done so. The first copy serves every session. */
export function registerOnce<Backend>(
  ort: Registry<Backend>,
  createBackend: () => Backend,
  check: (options: unknown) => void,
): void {
  // Each copy of onnxruntime-common has its own registry of backends, and its own InferenceSession.
  const registered = sharedByCopies('registered', () => new WeakSet<Factory>());
  if (registered.has(ort.InferenceSession)) return;
  ort.registerBackend(providerName, createBackend(), priority);
  guardCreate(ort.InferenceSession, check);
  registered.add(ort.InferenceSession);
}

/**
 * ORT picks the first backend in the provider list and silently drops the others, before any backend sees the list.
 * So `['cpu', 'attnpack']` can be caught only on the way into `create`.
 */
function guardCreate(factory: Factory, check: (options: unknown) => void): void {
  factory.create = new Proxy(factory.create, {
    async apply(create, self, args) {
      for (const arg of args.slice(1)) check(arg);
      return Reflect.apply(create, self, args);
    },
  });
}
