import { realpathSync, statSync } from "node:fs";
import { journalRange } from "../store/inspect.js";
import { withStore } from "./lookup.js";
import { aligned, print, toText } from "./output.js";

export function stats(file: string): Promise<void> {
  return withStore(file, (db) =>
    db.read((view) => {
      const counts = Object.values(db.models).map((it) => [
        toText(it.name),
        String(view.count(it)),
      ]);
      const { floor, head, entries } = journalRange(db);
      const path = realpathSync(file);
      return print([
        ...aligned([["MODEL", "ROWS"], ...counts]),
        "",
        ...aligned([
          ["file", size(path)],
          ["WAL", size(`${path}-wal`)],
          ["journal", `${entries} entries, positions ${floor} to ${head}`],
        ]),
      ]);
    }),
  );
}

function size(path: string): string {
  const bytes = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
  const unit = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 3);
  return unit ? `${(bytes / 1024 ** unit).toFixed(1)} ${"KMG"[unit - 1]}iB` : `${bytes} B`;
}
