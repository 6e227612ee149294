export default function Members() {
  return <p>The secret recipe</p>
}
