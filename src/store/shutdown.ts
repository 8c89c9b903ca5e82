import { AsyncLocalStorage } from "node:async_hooks";
import { ClosedError } from "../errors.js";
import type { Feed, Follower } from "../journal/feed.js";
import type { Pool } from "../pool/pool.js";
import type { Committer } from "./committer.js";

/** Lets queued writes and watches finish, for as long as `timeout`, and closes the sessions. */
export class Shutdown {
  readonly done: Promise<void>;
  readonly #inHandler = new AsyncLocalStorage<true>();
  readonly #followers: readonly Follower[];
  #over = false;

  constructor(
    private readonly pool: Pool,
    private readonly feed: Feed,
    private readonly committer: Committer,
  ) {
    this.#followers = [...feed.followers];
    for (const { listener } of this.#followers) listener.mark(this.#inHandler);
    this.done = this.#run();
  }

  /** Handlers may still begin new work. Anyone else who did could keep the store from closing. */
  admitsCaller(): boolean {
    if (this.#over) return false;
    return (
      this.#inHandler.getStore() ?? this.#followers.some(({ listener }) => listener.hasUnmarkedCall)
    );
  }

  async #run(): Promise<void> {
    const { timeout } = this.pool.options;
    let timer: NodeJS.Timeout | undefined;
    const deadline = new Promise<"late">((resolve) => {
      timer = setTimeout(resolve, timeout, "late");
    });
    try {
      const late = await Promise.race([this.#drain(), deadline]);
      const ending = this.#followers.map((follower) => {
        if (!late || !follower.isBehind(this.feed.head)) return follower.stop();
        return follower.abandon(
          new ClosedError(
            `The store closed with events that this watch had not handled within ${timeout} ms. ` +
              "Resume from watch.position, or raise the timeout option.",
          ),
        );
      });
      await Promise.race([Promise.all(ending).then(() => this.pool.whenIdle()), deadline]);
    } finally {
      clearTimeout(timer);
      this.#over = true;
      this.#inHandler.disable();
      this.pool.close();
    }
  }

  /** What handlers write gives the watches more to deliver, so this goes on until both rest. */
  async #drain(): Promise<void> {
    const { pool, feed, committer } = this;
    let commits: number;
    do {
      await pool.whenIdle();
      commits = committer.commits;
      await Promise.allSettled([...feed.followers].map((follower) => follower.caughtUp()));
    } while (!pool.idle || committer.commits !== commits);
  }
}
