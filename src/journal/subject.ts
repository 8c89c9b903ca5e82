import type { Session } from "../pool/session.js";
import type { Matcher } from "../predicate/matcher.js";
import type { EventMaker } from "./events.js";
import type { Route } from "./routing.js";

/** One model of a watch, as the store presents it to the journal. */
export interface Subject {
  /** For the fields that the handler gets. */
  readonly shown: EventMaker;
  /** For those and the fields that the predicate names. It is `shown` where that adds none. */
  readonly read: EventMaker;
  /** The position of the model's last migration. */
  readonly epoch: number;
  readonly matches: Matcher | undefined;
  readonly route: Route | undefined;
  /** Throws where the model has been migrated since the store was opened. */
  checkCurrent(session: Session): void;
  /** The rows that match, for `shown.fromSnapshot`. */
  scan(session: Session): Iterable<unknown[]>;
}
