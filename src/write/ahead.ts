import type { Values } from "../model/values.js";
import { LARGE_BYTES } from "../pool/remote.js";
import type { Session } from "../pool/session.js";
import { weigh } from "../pool/spool.js";
import type { Steps } from "../pool/steps.js";
import type { BulkJob } from "./job.js";

export type Write<T> = (session: Session, rows: Iterable<Values>) => Steps<T>;

/** A job that is weighed by reading its rows ahead, until they end or are known to be many. */
export function jobOver<T>(
  source: () => Generator<Values>,
  repeatable: boolean,
  write: Write<T>,
  portable = (): boolean => true,
): BulkJob<T> {
  /** Where `rest` is absent, `first` holds all the rows. */
  let ahead: { readonly first: Values[]; rest?: Generator<Values> } | undefined;
  function* rows(): Generator<Values> {
    const { first, rest } = ahead ?? { first: [], rest: source() };
    yield* rest ? first.splice(0) : first;
    yield* rest ?? [];
  }
  return {
    repeatable,
    portable,
    steps: (session) => write(session, rows()),
    *weigh() {
      const rest = source();
      ahead = { first: [], rest };
      let bytes = 0;
      while (bytes <= LARGE_BYTES) {
        const { done, value } = rest.next();
        if (done) {
          ahead.rest = undefined;
          break;
        }
        ahead.first.push(value);
        bytes += weigh(value);
        yield;
      }
      return bytes;
    },
    end: () => void ahead?.rest?.return(undefined),
  };
}
