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

/**
 * ORT picks the first backend in the provider list and silently drops the others, before any backend sees the list.
 * So `['cpu', 'attnpack']` can be caught only on the way into `create`.
 */
export function guardCreate(
  factory: { create(...args: never[]): Promise<unknown> },
  check: (options: unknown) => void,
): void {
  factory.create = new Proxy(factory.create, {
    async apply(create, self, args) {
      for (const arg of args.slice(1)) check(arg);
      return Reflect.apply(create, self, args);
    },
  });
}
