import { isDeepStrictEqual } from "node:util";
import { isPlain } from "../arguments.js";
import { toJson } from "./output.js";

/** A side that has no such member is `undefined`. */
export interface Difference {
  readonly path: string;
  readonly from: unknown;
  readonly to: unknown;
}

const BARE = /^[\p{L}_][\p{L}\p{N}_-]*$/u;

/** The deepest places where two values differ, with paths as in `a.b[0]["c.d"]`. */
export function* differences(path: string, from: unknown, to: unknown): Generator<Difference> {
  if (Array.isArray(from) && Array.isArray(to)) {
    yield* inArrays(path, from, to);
  } else if (isPlain(from) && isPlain(to)) {
    for (const key of new Set([...Object.keys(from), ...Object.keys(to)])) {
      const [a, b] = [from, to].map((it) => (Object.hasOwn(it, key) ? it[key] : undefined));
      yield* differences(path + (BARE.test(key) ? `.${key}` : `[${toJson(key)}]`), a, b);
    }
  } else if (!isDeepStrictEqual(from, to)) {
    yield { path, from, to };
  }
}

/** The common end is set aside, so that one insertion is not a change to all that follows it. */
function* inArrays(path: string, from: unknown[], to: unknown[]): Generator<Difference> {
  let [start, a, b] = [0, from.length, to.length];
  while (start < Math.min(a, b) && isDeepStrictEqual(from[start], to[start])) start++;
  while (start < Math.min(a, b) && isDeepStrictEqual(from[a - 1], to[b - 1]))
    [a, b] = [a - 1, b - 1];
  for (let at = start; at < Math.max(a, b); at++) {
    const [before, after] = [at < a ? from[at] : undefined, at < b ? to[at] : undefined];
    yield* differences(`${path}[${at}]`, before, after);
  }
}
