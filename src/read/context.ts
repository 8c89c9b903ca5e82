import type { Session } from "../pool/session.js";
import type { Scratch } from "../pool/spool.js";
import type { Tables } from "../schema/table.js";

/** What every operation on one store shares. */
export interface Context {
  readonly tables: Tables;
  readonly scratch: Scratch;
}

/** Runs `work` on the session that the caller reads from, or throws where that has ended. */
export type Reading = <T>(work: (session: Session) => T) => T;
