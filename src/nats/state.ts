import type { Leader } from "./leader.js";
import type { Standing } from "./local.js";
import type { Base, Message } from "./message.js";
import type { Footing } from "./term.js";

/** A failure in any of them leads to `looking`. */
export type State =
  /** Compares the file with the stream. It stays here while the stream has nothing to build on. */
  | { readonly name: "looking" }
  /** The file is at `standing`, and takes each message after it. `end` is where the stream was seen to end. */
  | {
      readonly name: "following";
      readonly standing: Standing;
      readonly end: number;
      readonly last?: Message;
    }
  /** Reads from the newest snapshot to `last`, where the stream ended after `askedAt`, and makes the file equal to that. */
  | {
      readonly name: "mending";
      readonly base: Base;
      readonly last: Message;
      readonly askedAt: number;
    }
  /** With `standing`, the store has applied all of the stream. Without, it seeds the stream with its rows. */
  | { readonly name: "claiming"; readonly footing: Footing; readonly standing?: Standing }
  | { readonly name: "leading"; readonly leader: Leader };

export const LOOKING: State = { name: "looking" };
