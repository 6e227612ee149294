export default function Home() {
  return <p>{`Release ${process.env.RELEASE}`}</p>
}
