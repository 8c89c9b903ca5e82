import type { Values } from "../model/values.js";
import { LARGE_BYTES } from "../pool/remote.js";
import type { Session } from "../pool/session.js";
import { weigh } from "../pool/spool.js";
import type { Steps } from "../pool/steps.js";
import type { BulkJob } from "./job.js";

export type Write<T> = (session: Session, rows: Iterable<Values>) => Steps<T>;

/** Rows that are held for longer outlive the young heap, which slows a load by a tenth. */
const SAMPLE_BYTES = 128 * 1024;

/** A job over rows that can be read once. They are read ahead, until they end or are known to be many. */
export function jobOver<T>(rest: Generator<Values>, write: Write<T>): BulkJob<T> {
  const first: Values[] = [];
  let whole = false;
  function* rows(): Generator<Values> {
    // A job that has all its rows in hand may yet be given up, for what it deletes.
    yield* whole ? first : first.splice(0);
    yield* rest;
  }
  return {
    repeatable: false,
    steps: (session) => write(session, rows()),
    *weigh() {
      const bytes = yield* readAhead(rest, first, LARGE_BYTES);
      whole = bytes <= LARGE_BYTES;
      return bytes;
    },
    end: () => void rest.return(undefined),
  };
}

/** A job over `count` rows that can be read again. It is judged by the first, and may prove larger. */
export function jobOverCounted<T>(
  source: () => Generator<Values>,
  count: number,
  write: Write<T>,
): BulkJob<T> {
  let ahead: Iterable<Values>[] | undefined;
  let taken = 0;
  function* rows(): Generator<Values> {
    const parts = ahead ?? [source()];
    ahead = undefined;
    for (const part of parts) {
      for (const values of part) {
        taken += weigh(values);
        yield values;
      }
    }
  }
  return {
    repeatable: true,
    steps: (session) => write(session, rows()),
    *weigh() {
      const [first, rest]: [Values[], Generator<Values>] = [[], source()];
      [ahead, taken] = [[first, rest], 0];
      const bytes = yield* readAhead(rest, first, SAMPLE_BYTES);
      return bytes && (bytes * count) / first.length;
    },
    taken: () => taken,
  };
}

/** Moves rows until they end or weigh over `most`, and gives their weight. */
function* readAhead(from: Generator<Values>, into: Values[], most: number): Steps<number> {
  let bytes = 0;
  while (bytes <= most) {
    const { done, value } = from.next();
    if (done) break;
    into.push(value);
    bytes += weigh(value);
    yield;
  }
  return bytes;
}
