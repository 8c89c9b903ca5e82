/** Whether the event loop had a turn between a write's last statement and the end of its commit. */
export async function commitsAside(db, write) {
  let [turn, ticking, last, reading, aside] = [0, true, 0, false, undefined];
  const tick = () => ticking && setImmediate(tick) && turn++;
  const ran = ({ sql }) => {
    // A watch's reads may come during the commit, each between a BEGIN and a ROLLBACK.
    if (sql === "BEGIN" || sql === "ROLLBACK") reading = sql === "BEGIN";
    else if (!reading && !/^(COMMIT|PRAGMA)/.test(sql)) last = turn;
  };
  const committed = () => {
    aside = turn > last;
  };
  tick();
  db.on("statement", ran).on("commit", committed);
  await write();
  db.off("statement", ran).off("commit", committed);
  ticking = false;
  return aside;
}
