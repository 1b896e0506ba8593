// Written by `npm run bench:errors`. docs/choosing.md has the method.
export const measuredErrors: Record<string, Record<string, number>> = {};
