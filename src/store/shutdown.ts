import { ClosedError } from "../errors.js";
import type { Feed } from "../journal/feed.js";
import type { Pool } from "../pool/pool.js";
import type { Committer } from "./committer.js";

/** Lets queued writes and watches finish, for as long as `timeout`, and closes the sessions. */
export async function shutDown(pool: Pool, feed: Feed, committer: Committer): Promise<void> {
  const { timeout } = pool.options;
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, timeout);
  });
  try {
    await Promise.race([drain(pool, feed, committer), deadline]);
    const ending = [...feed.followers].map((follower) => {
      if (!follower.isBehind(feed.head)) return follower.stop();
      return follower.abandon(
        new ClosedError(
          `The store closed with events that this watch had not handled within ${timeout} ms. ` +
            "Resume from watch.position, or raise the timeout option.",
        ),
      );
    });
    await Promise.race([Promise.all(ending), deadline]);
  } finally {
    clearTimeout(timer);
    pool.close();
  }
}

/** Handlers may write, which gives the watches more to deliver, so this goes on until both rest. */
async function drain(pool: Pool, feed: Feed, committer: Committer): Promise<void> {
  let commits: number;
  do {
    await pool.whenIdle();
    commits = committer.commits;
    await Promise.allSettled([...feed.followers].map((follower) => follower.caughtUp()));
  } while (!pool.idle || committer.commits !== commits);
}
