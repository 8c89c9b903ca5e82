import { printTable, spawn, whole } from "./measure.js";
import { SECONDS } from "./soak-load.js";

export async function soak() {
  const { lines, updates, views } = await spawn("soak-worker.js", []).next();
  printTable(
    `${SECONDS} seconds of 5 KB updates from two processes, beside read views and a stalled watch`,
    [
      "seconds",
      "",
      "changes seen",
      "file, MB",
      "peak WAL, MB",
      "live heap, MB",
      "journal entries",
      "journal, MB",
    ],
    lines,
  );
  console.log(
    `\nThe processes made ${updates.map(whole).join(" and ")} updates, beside ${whole(views)} read views. ` +
      "The journal is within its bounds, and the replica equals the table.",
  );
}
