// Times and numbers in words. Clock times are local, and of 24 hours.

const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

export function clockTime(time: number | string): string {
  return CLOCK.format(new Date(time));
}

/** With the day, unless that is today. */
export function moment(time: number | string): string {
  const date = new Date(time);
  return `${date.toDateString() === new Date().toDateString() ? "" : `${DAY.format(date)} `}${CLOCK.format(date)}`;
}

export function elapsed(milliseconds: number): string {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000));
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  if (hours > 0) return `${hours} h ${minutes} min`;
  return minutes > 0 ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

export function count(number: number): string {
  return number.toLocaleString("en-GB");
}

/** `talk_limit` becomes "Talk limit". */
export function label(key: string): string {
  if (key === "geojson") return "GeoJSON";
  return key === "id" ? "ID" : key.charAt(0).toUpperCase() + key.slice(1).replace(/[_-]/g, " ");
}
